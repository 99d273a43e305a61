"""The parameters that the translation did not ask for: idle, numerical, misspelt or unknown."""

from fem_convect.case.aspect.parameter_file import Name
from fem_convect.case.aspect.sections import Account, nearest


def _listed(table: dict[str, str]) -> set[Name]:
    pairs = ((section, name) for section, names in table.items() for name in names.split(","))
    return {(*filter(None, section.split("/")), name.strip()) for section, name in pairs}


_BY_WALL = "Ascii data model, Function, Box, Spherical constant"
_LITHOSPHERE = "with lithosphere boundary indicators"
#: The sections that have an effect only if their model is chosen.
_OF_MODELS = _listed(
    {
        "": """Melt settings, Boundary fluid pressure model, Prescribed Stokes solution,
            Prescribed dilation, Prescribed velocities, Particles 2""",
        "Adiabatic conditions model": """Ascii data model, Compute entropy profile,
            Compute profile, Function""",
        "Boundary composition model": f"{_BY_WALL}, Box {_LITHOSPHERE}, Initial composition",
        "Boundary convective heating model": "Function",
        "Boundary heat flux model": "Function",
        "Boundary temperature model": f"""{_BY_WALL}, Box {_LITHOSPHERE}, Constant, Dynamic core,
            Initial temperature""",
        "Boundary traction model": "Ascii data model, Function, Initial lithostatic pressure",
        "Boundary velocity model": "Ascii data model, Function, GPlates model",
        "Geometry model": f"""Box, Box {_LITHOSPHERE}, Chunk, Chunk {_LITHOSPHERE},
            Ellipsoidal chunk, Sphere, Spherical shell""",
        "Geometry model/Initial topography model": "Ascii data model, Function, Prm polygon",
        "Gravity model": """Ascii data model, Function, Radial constant, Radial linear,
            Radial with tidal potential, Vertical""",
        "Heating model": """Adiabatic heating, Adiabatic heating of melt, Compositional heating,
            Constant heating, Function, Latent heat melt, Radioactive decay, Shear heating,
            Tidal heating""",
        "Initial composition model": """Ascii data layered, Ascii data model, Function,
            Entropy table lookup, Slab model, World builder""",
        "Initial temperature model": """Adiabatic, Adiabatic boundary, Ascii data layered,
            Ascii data model, Ascii profile, Continental geotherm, Function, Harmonic perturbation,
            Inclusion shape perturbation, Lithosphere Mask, Patch on S40RTS, S40RTS perturbation,
            Random Gaussian perturbation, SAVANI perturbation, Spherical gaussian perturbation,
            Spherical hexagonal perturbation""",
        "Material model": """Ascii reference profile, Averaging, Compositing, Drucker Prager,
            Composition reaction model, Depth dependent model, Depth dependent viscosity,
            Diffusion dislocation, Entropy model, Grain size model, Latent heat, Latent heat melt,
            Melt boukare, Melt global, Melt simple, Modified Tait model, Multicomponent,
            Multicomponent compressible, Nondimensional model, PerpleX lookup model,
            Prescribed viscosity, Reactive Fluid Transport Model, Replace lithosphere viscosity,
            Simple compressible model, Simple model, Simpler model, Steinberger model,
            Visco Plastic, Viscoelastic""",
        "Mesh deformation": "Ascii data model, Boundary function, Diffusion, Fastscape",
        "Prescribed solution": """Initial composition, Initial temperature, Temperature function,
            Velocity function""",
        "Termination criteria": """Steady state heat flux, Steady state temperature,
            Steady state velocity, User request""",
    }
)
#: The parameters, and the whole sections, that choose methods and the form of ASPECT's output.
_NUMERICAL = _listed(
    {
        "": """Checkpointing, Discretization, Mesh refinement, Particles, Postprocess,
            Solver parameters, Time stepping, Volume of Fluid, CFL number, Maximum time step,
            Maximum first time step, Maximum relative increase in time step,
            Use conduction timestep, Use operator splitting, Max nonlinear iterations,
            Max nonlinear iterations in pre-refinement, Nonlinear solver tolerance,
            Nonlinear solver failure strategy, Linear solver failure strategy, Output directory,
            Output directory LFS stripe count, Resume computation, Timing output frequency""",
        "Material model": "Material averaging",
        "Mesh deformation": """Additional tangential mesh velocity boundary indicators,
            Free surface, Mesh deformation mapping order""",
        "Termination criteria": "Checkpoint on termination",
    }
)
#: The most used names within those sections, so that their misspellings are found too.
_WITHIN_NUMERICAL = _listed(
    {
        "Checkpointing": "Steps between checkpoint, Time between checkpoint",
        "Discretization": """Composition polynomial degree, Stokes velocity polynomial degree,
            Temperature polynomial degree, Use discontinuous composition discretization,
            Use discontinuous temperature discretization, Stabilization parameters,
            Use locally conservative discretization""",
        "Mesh refinement": """Additional refinement times, Coarsening fraction, Strategy,
            Minimum refinement level, Refinement fraction, Time steps between mesh refinement,
            Minimum refinement function, Maximum refinement function""",
        "Postprocess": "Depth average, Particles, Particles 2, Topography, Visualization",
        "Postprocess/Visualization": """Interpolate output, List of output variables,
            Number of grouped files, Output format, Time between graphical output,
            Time steps between graphical output""",
        "Solver parameters": """Composition solver tolerance, Temperature solver tolerance,
            Newton solver parameters, Stokes solver parameters""",
        "Solver parameters/Stokes solver parameters": """Linear solver tolerance,
            Linear solver A block tolerance, Linear solver S block tolerance, Stokes solver type,
            Number of cheap Stokes solver steps, Use direct solver for Stokes system""",
    }
)
# How like a known name another must be, to be taken for its misspelling where any name is passed.
_SLIP = 0.9


def _starts(name: Name) -> list[Name]:
    return [name[:count] for count in range(1, len(name) + 1)]


def numerical_names(account: Account) -> list[str]:
    """Return the numerical parameters that the file sets, or the sections that hold them."""
    numerical, found = _NUMERICAL | account.numerical, list[str]()
    for name in account.file.entries:
        start = next((each for each in _starts(name) if each in numerical), None)
        is_output = name[0] == "Postprocess" and len(name) > 2
        if is_output and name not in account.asked:
            found.append(name[1])
        elif start and (start == name or name not in account.asked):
            found.append(start[-1])
    return [*dict.fromkeys(found)]


def strays(account: Account, only_slips: bool = False) -> list[str]:
    """Return a line for each parameter or section that is in force, and was not translated.

    A translation that stopped early can only tell the `only_slips`, which are near a known name.
    """
    numerical = _NUMERICAL | account.numerical
    passed = account.idle | (_OF_MODELS - account.opened)
    known = account.asked | account.opened | passed | numerical | _WITHIN_NUMERICAL
    known |= {start for name in known for start in _starts(name)}
    file, lines = account.file, dict[Name, str]()
    meant = account.opened | account.asked - file.entries.keys() if only_slips else known
    for name in (*file.sections, *file.entries):
        stray = next((each for each in _starts(name) if each not in known), None)
        if not stray or stray in lines or passed.intersection(_starts(name)):
            continue
        is_lenient = only_slips or bool(numerical.intersection(_starts(name)))
        siblings = (each[-1] for each in meant if each and each[:-1] == stray[:-1])
        hint = nearest(stray[-1], siblings, _SLIP if is_lenient else 0.7)
        if hint or not is_lenient:
            place = file.sections.get(stray) or file.entries[stray].place
            kind = "subsection" if stray in file.sections else "parameter"
            within = f" in {'/'.join(stray[:-1])}" * (len(stray) > 1)
            cause = hint or " It is misspelt, a plugin's, or physics that fem-convect lacks."
            lines[stray] = f'{place}: the {kind} "{stray[-1][:80]}" is unknown{within}.{cause}'
        if len(lines) > 20:
            break
    return [*lines.values()]
