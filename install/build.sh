# shellcheck shell=bash disable=SC2154
# Builds the environment of environment.yml. ./run sources this, and gives it root, venv, wanted and
# is_current. It must suit bash 3.2, which is that of macOS.

RATTLER='py-rattler>=0.25,<0.31' # 0.25 is the last for Python 3.8 and 3.9
ROOM="5 GB"

say() { echo "run: $*"; }
fail() { say "$@"; exit 1; }

check_platform() {
    local platform libc elsewhere="Use Docker, or a DOLFINx of your own: see docs/installing.md."
    platform=$(uname -sm)
    case $platform in
    "Darwin x86_64" | "Darwin arm64") return ;;
    "Linux x86_64" | "Linux aarch64") ;;
    MINGW* | MSYS* | CYGWIN*) fail "Windows is not a supported platform. Run this inside WSL 2." ;;
    *) fail "$platform is not a supported platform: those are Linux and macOS, on x86-64 and ARM." \
        "$elsewhere" ;;
    esac
    libc=$(getconf GNU_LIBC_VERSION 2>/dev/null || true)
    if [[ $libc =~ ^glibc\ 2\.([0-9]+) && ${BASH_REMATCH[1]} -lt 28 ]]; then
        fail "$libc is not a supported platform: the packages need 2.28 or later. $elsewhere"
    elif [[ -z $libc && $(ldd --version 2>&1 || true) == *musl* ]]; then
        fail "Linux with musl is not a supported platform: the packages need glibc. $elsewhere"
    fi
}

# The system frees this lock when the last process of an install ends, even by a kill.
take_turn() {
    exec 9>>"$venv.lock"
    if command -v flock >/dev/null; then
        flock -n 9 || { say "waiting for another ./run to finish its install."; flock 9 || true; }
    else
        perl -e 'flock STDIN, 2' <&9 2>/dev/null || true # macOS has no flock command
    fi
}

# The entries of environment.yml's dependencies that are indented by so many spaces.
requirements() {
    sed -n "/^dependencies:/,/^[a-z]/s/^ \{$1\}- \([^ :]*\)\( *#.*\)\{0,1\}\$/\1/p" "$root/environment.yml"
}

# Runs a command in sight of the user. If it fails, its words tell the cause.
attempt() {
    local said line again="run the same command again."
    exec 8>&1
    said=$("$@" 2>&1 | while IFS= read -r line || [ -n "$line" ]; do
        printf '%s\n' "$line" >&8 || true
        printf '%s\n' "$line"
    done) && return
    shopt -s nocasematch
    case $said in
    *"no space left"* | *"quota exceeded"* | *"not enough space"* | *"write failed"* | *"writing output"*)
        fail "the install failed: there is no space left. It needs about $ROOM, in $prefix and in" \
            "the package cache under your home folder (see docs/installing.md). Make room, and $again" ;;
    *"certificate verif"* | *"SSL certificate"* | *"peer certificate"*)
        fail "the install failed: a server's certificate is not trusted. Behind a proxy, name its" \
            "certificates in SSL_CERT_FILE, CONDA_SSL_VERIFY and PIP_CERT, and $again" ;;
    *"resolve host"* | *"resolve proxy"* | *"name resolution"* | *"dns error"* | *"unreachable"* | \
        *"connect"*"fail"* | *"fail"*"connect"* | *"not connect"* | *"connection re"* | *"timed out"* | \
        *"timeout was reached"* | *"error sending request"* | *"from versions: none"*)
        fail "the install failed: conda-forge or PyPI cannot be reached. Check the network, or set" \
            "HTTPS_PROXY; on a cluster, run \`./run true\` once on a login node. Then $again" ;;
    *"could not solve"* | *"cannot solve"* | *"PackagesNotFound"* | *"Unsatisfiable"*)
        fail "the install failed: conda-forge has no build of environment.yml for this platform," \
            "$(uname -sm). Use Docker, or loosen the pin of the package that is named above." ;;
    esac
    fail "the install failed, for the reason above. Mend that, and $again"
}

# A pyenv shim can exist and still fail, so each candidate is tried, not trusted by its name.
find_python() {
    local candidate check='import sys; from importlib.util import find_spec
assert sys.version_info >= (3, 8) and (find_spec("pip") or find_spec("ensurepip"))'
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.{14,13,12,11,10,9,8}; do
        if "$candidate" -c "$check" >/dev/null 2>&1; then echo "$candidate"; return; fi
    done
    return 1
}

find_client() {
    local candidate
    for candidate in micromamba mamba conda; do
        if "$candidate" --version >/dev/null 2>&1; then echo "$candidate"; return; fi
    done
    return 1
}

with_rattler() {
    local tools=$prefix/.rattler
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        attempt "$python" -m venv "$tools"
        python=$tools/bin/python
    fi
    attempt "$python" -m pip install --quiet --only-binary :all: --target "$tools/library" "$RATTLER"
    attempt env PYTHONPATH="$tools/library" "$python" "$root/install/rattler_client.py" "$prefix" "$@"
    rm -rf "$tools"
}

# The compiler and MPI of a conda environment break on a space or a comma in its path, and on a long
# one. Then the environment goes among the user's data, and .venv is a link to it.
choose_prefix() {
    local awkward='[][:space:],:;&|()<>#*?$`"'\''\\[]|.{200}' sum
    sum=$(cksum <<<"$root")
    for prefix in "$venv" "${XDG_DATA_HOME:-${HOME:-}/.local/share}/fem-convect/${sum%% *}"; do
        [[ $prefix =~ $awkward ]] || return 0
    done
    fail "an environment cannot live in $venv. Set XDG_DATA_HOME to a short path with no spaces."
}

check_platform
client=$(find_client) || python=$(find_python) ||
    fail "install micromamba, mamba or conda, or else any Python from 3.8 on with its pip (Debian," \
        "Ubuntu: apt install python3-pip). PYTHON can name one that is not on the PATH."
choose_prefix
[ -w "$root" ] || fail "$root is read-only, and has no environment yet. Run this in a copy of it."
if [ -e "$venv" ] && [ ! -e "$venv.lock" ] && [ ! -e "$venv/installed" ]; then
    say "$venv was not built by ./run, so it is moved to $venv.$$."
    mv "$venv" "$venv.$$"
fi
take_turn
if is_current; then exit 0; fi

say "installing into $prefix. This takes a few minutes and $ROOM, once."
rm -f "$venv/installed"
rm -rf "$venv" "$prefix"
unset PYTHONHOME PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_REQUIRE_VIRTUALENV=0 PIP_ROOT_USER_ACTION=ignore PIP_USER=0
set -f # the requirements hold asterisks

say "step 1 of 3: FEniCSx and the rest from conda-forge, by ${client:-py-rattler}."
# shellcheck disable=SC2046
if [ -n "$client" ]; then
    attempt "$client" create --yes --prefix "$prefix" --override-channels --channel conda-forge \
        $(requirements 2)
else
    with_rattler $(requirements 2)
fi

say "step 2 of 3: the tools of the tests, from PyPI."
# shellcheck disable=SC2046
attempt "$prefix/bin/python" -I -m pip install --quiet $(requirements 6)

say "step 3 of 3: fem-convect itself."
attempt "$prefix/bin/python" -I -m pip install --quiet --no-deps --no-build-isolation --editable "$root"

[ "$prefix" = "$venv" ] || attempt ln -s "$prefix" "$venv"
echo "$wanted" >"$venv/installed" # last, so that an interrupted install is made again
say "the environment is ready."
