"""The explicit terms. Temperature has three rings of ghost cells, and ψ includes the boundaries."""

from fem_convect.arrays import Floats
from fem_convect.other_methods.compilation import inlined, kernel, shared_range, unsigned

GHOSTS = 3
# Jiang and Shu's guard on the smoothness of a stencil.
_EPSILON = 1e-6


@inlined
def _weno(a: float, b: float, c: float, d: float, e: float) -> float:
    """The value on the face between c and d, for a flow from a to e (Jiang and Shu 1996)."""
    first = _EPSILON + 13 / 12 * (a - 2 * b + c) ** 2 + 0.25 * (a - 4 * b + 3 * c) ** 2
    second = _EPSILON + 13 / 12 * (b - 2 * c + d) ** 2 + 0.25 * (b - d) ** 2
    third = _EPSILON + 13 / 12 * (c - 2 * d + e) ** 2 + 0.25 * (3 * c - 4 * d + e) ** 2
    # The weights 1, 6 and 3, each over its roughness squared, with one division for all.
    far, middle, near = (second * third) ** 2, 6 * (first * third) ** 2, 3 * (first * second) ** 2
    total = far * (2 * a - 7 * b + 11 * c) + middle * (5 * c + 2 * d - b)
    return (total + near * (2 * c + 5 * d - e)) / (6 * (far + middle + near))


@inlined
def _fluxes(
    out: Floats, cells: tuple[Floats, ...], ends: tuple[Floats, Floats], along: float, over: float
) -> None:
    """The heat that is carried and conducted through a row of faces, from the third of six `cells`
    to the fourth. `ends` is ψ at the faces' ends. The last two are one over the spacings."""
    for face in range(len(out)):
        i = unsigned(face)
        a, b, c = cells[0][i], cells[1][i], cells[2][i]
        d, e, f = cells[3][i], cells[4][i], cells[5][i]
        speed = (ends[1][i] - ends[0][i]) * over
        ahead = speed > 0
        carried = _weno(
            a if ahead else f,
            b if ahead else e,
            c if ahead else d,
            d if ahead else c,
            e if ahead else b,
        )
        out[i] = speed * carried - (d - c) * along


@inlined
def _across(out: Floats, line: Floats, low: Floats, high: Floats, x: float, z: float) -> None:
    _fluxes(out, (line, line[1:], line[2:], line[3:], line[4:], line[5:]), (low, high), x, z)


@inlined
def _upward(out: Floats, t: Floats, j: int, psi: Floats, x: float, z: float) -> None:
    rows = t[j, 3:], t[j + 1, 3:], t[j + 2, 3:], t[j + 3, 3:], t[j + 4, 3:], t[j + 5, 3:]
    _fluxes(out, rows, (psi[1:], psi), z, x)


@kernel
def heat_stage(
    t: Floats,
    psi: Floats,
    start: Floats,
    out: Floats,
    across: Floats,
    upward: Floats,
    kept: float,
    step: float,
    heating: float,
    per_x: float,
    per_z: float,
) -> None:
    """out = kept × start + (1 − kept) × (an Euler step from t). It fills the ghosts of `out`."""
    nz, nx, u = psi.shape[0] - 1, psi.shape[1] - 1, unsigned
    for row in shared_range(nz + 1):
        j = int(row)
        if j < nz:
            _across(across[j], t[j + 3], psi[j], psi[j + 1], per_x, per_z)
        _upward(upward[j], t, j, psi[j], per_x, per_z)
    for row in shared_range(nz):
        j = int(row)
        line, old, new = t[j + 3], start[j + 3], out[j + 3]
        flux, low, high = across[j], upward[j], upward[j + 1]
        for i in range(nx):
            loss = (flux[u(i + 1)] - flux[u(i)]) * per_x + (high[u(i)] - low[u(i)]) * per_z
            moved = line[u(i + 3)] + step * (heating - loss)
            new[u(i + 3)] = kept * old[u(i + 3)] + (1 - kept) * moved
        for ring in range(GHOSTS):
            new[2 - ring], new[nx + 3 + ring] = new[3 + ring], new[nx + 2 - ring]
    for ring in range(GHOSTS):
        for i in range(nx + 6):
            out[2 - ring, i] = 2 - out[3 + ring, i]
            out[nz + 3 + ring, i] = -out[nz + 2 - ring, i]


@kernel
def vorticity_terms(
    psi: Floats, zeta: Floats, carried: Floats, rigid: Floats, per_x: float, per_z: float
) -> None:
    """ζ = −∇²ψ, with Thom's values on the `rigid` boundaries, and −u·∇ζ at the inner nodes.

    That is Arakawa's Jacobian, which makes neither energy nor enstrophy.
    """
    nz, nx, u = psi.shape[0] - 1, psi.shape[1] - 1, unsigned
    xx, zz = per_x * per_x, per_z * per_z
    for row in shared_range(nz - 1):
        j = int(row)
        s, p, n, out = psi[j], psi[j + 1], psi[j + 2], zeta[j + 1]
        for i in range(nx - 1):
            c = u(i + 1)
            out[c] = (2 * p[c] - p[u(i)] - p[u(i + 2)]) * xx + (2 * p[c] - s[c] - n[c]) * zz
    # Not in the shared loop, where Numba drops a last store through a view as if it were dead.
    for j in range(1, nz):
        zeta[j, 0] = -2 * xx * rigid[2] * psi[j, 1]
        zeta[j, nx] = -2 * xx * rigid[3] * psi[j, nx - 1]
    for i in range(nx + 1):
        zeta[0, i] = -2 * zz * rigid[0] * psi[1, i]
        zeta[nz, i] = -2 * zz * rigid[1] * psi[nz - 1, i]
    for row in shared_range(nz - 1):
        j = int(row)
        s, p, n, out = psi[j], psi[j + 1], psi[j + 2], carried[j]
        zs, zp, zn = zeta[j], zeta[j + 1], zeta[j + 2]
        for i in range(nx - 1):
            w, c, e = u(i), u(i + 1), u(i + 2)
            plain = (p[e] - p[w]) * (zn[c] - zs[c]) - (n[c] - s[c]) * (zp[e] - zp[w])
            of_psi = p[e] * (zn[e] - zs[e]) - p[w] * (zn[w] - zs[w])
            of_psi += s[c] * (zs[e] - zs[w]) - n[c] * (zn[e] - zn[w])
            of_zeta = zn[c] * (n[e] - n[w]) - zs[c] * (s[e] - s[w])
            of_zeta += zp[w] * (n[w] - s[w]) - zp[e] * (n[e] - s[e])
            out[w] = (plain + of_psi + of_zeta) * (per_x * per_z / 12)


@kernel
def flow_load(
    t: Floats,
    zeta: Floats,
    terms: Floats,
    weights: Floats,
    known: Floats,
    out: Floats,
    sigma: float,
    factor: float,
) -> None:
    """out = σ × known + `factor` × the rise of temperature along x, at the inner nodes.

    `known` becomes the weighted sum of the first `terms`. The last but one of those is new: what ζ
    has beyond the `known` before. With no weights there is no inertia.
    """
    count, width, u = len(weights), out.shape[1], unsigned
    for row in shared_range(out.shape[0]):
        j = int(row)
        low, high, line, total = t[j + 3], t[j + 4], out[j], known[j]
        if count:
            spin, new, kept = zeta[j + 1], terms[count - 2, j], 1.0 if count > 2 else 0.0
            for i in range(width):
                new[u(i)], total[u(i)] = spin[u(i + 1)] - kept * total[u(i)], 0.0
        for k in range(count):
            term, weight = terms[k, j], weights[k]
            for i in range(width):
                total[u(i)] += weight * term[u(i)]
        for i in range(width):
            left, right = u(i + 3), u(i + 4)
            rise = (low[right] + high[right] - low[left] - high[left]) / 2
            line[u(i)] = sigma * total[u(i)] + factor * rise


@kernel
def on_boundaries(
    sines: Floats,
    inverse: Floats,
    floors: Floats,
    sides: Floats,
    at_floors: Floats,
    at_sides: Floats,
) -> None:
    """Multiply by `inverse`, and give its products with the rows of the rigid boundaries."""
    rows, width, u = sines.shape[0], sines.shape[1], unsigned
    for n in shared_range(rows):
        line, scale = sines[n], inverse[n]
        for m in range(width):
            line[u(m)] *= scale[u(m)]
        for k in range(len(sides)):
            side, total = sides[k], 0.0
            for m in range(width):
                total += side[u(m)] * line[u(m)]
            at_sides[n, k] = total
    for k in shared_range(len(floors)):
        out = at_floors[k]
        out[:] = 0.0
        for n in range(rows):
            line, share = sines[n], floors[k, n]
            for m in range(width):
                out[u(m)] += share * line[u(m)]


@kernel
def off_boundaries(
    sines: Floats,
    inverse: Floats,
    floors: Floats,
    sides: Floats,
    at_floors: Floats,
    at_sides: Floats,
) -> None:
    """Take away `inverse` times the loads that the rigid boundaries bear."""
    u = unsigned
    for n in shared_range(sines.shape[0]):
        line, scale = sines[n], inverse[n]
        for k in range(len(floors) + len(sides)):
            if k < len(floors):
                share, shape = floors[k, n], at_floors[k]
            else:
                share, shape = at_sides[n, k - len(floors)], sides[k - len(floors)]
            for m in range(sines.shape[1]):
                line[u(m)] -= share * shape[u(m)] * scale[u(m)]
