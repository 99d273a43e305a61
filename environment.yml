# The one environment of ./run, the Docker image and users of conda: see docs/installing.md.
# ./run reads this file line by line, so keep each requirement on a line of its own.
name: fem-convect
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  # The FEniCS project's own build, and the variants of what it stands on.
  - fenics-dolfinx=0.11.0
  - petsc=3.25.4=real*
  - libblas=3.11.0=*openblas
  - mpich=5.0
  - c-compiler=2.0
  # It encodes animations as MP4.
  - ffmpeg=9.0
  # The dependencies in pyproject.toml, with its extras.
  - chardet=7.4
  - h5py=3.16
  - ipywidgets=8.1
  - jinja2=3.1
  - jupyterlab=4.6
  - lark=1.3
  - matplotlib-base=3.11
  - meshio=5.3.5
  - netcdf4=1.7
  - numba=0.68
  - numpy=2.5
  - pandas=3.0
  - pint=0.26
  - pydantic=2.14
  - pyvista=0.49
  - scipy=1.18
  - threadpoolctl=3.7
  - tomli-w=1.2
  - xarray=2026.9
  # VTK needs this in any version. An old one overwrites Python's SQLite, and Jupyter cannot start.
  - sqlite=3.53
  # For the tests.
  - hypothesis=6.170
  - ipykernel=7.4
  - nbclient=0.11
  - packaging=26.3
  - psutil=7.2
  - pytest=9.1
  - pytest-xdist=3.8
  - pyyaml=6.0
  - ruff=0.16
  # To install this package itself.
  - editables=0.6
  - hatchling=1.32
  - pip=26.2
  - pip:
      - assess==1.4
      - checkpoint-schedules==1.0.4
      - import-linter==2.18
      - mypy==2.5.0
variables:
  PYTHONNOUSERSITE: "1" # packages under ~/.local would hide these
