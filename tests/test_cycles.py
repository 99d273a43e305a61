"""Cycles that are solved for, against marches, which share none of their steps."""

import json
import subprocess

import numpy as np
import pytest
from building import command, model_of, plain, sets, solve, summary_of
from mpi4py import MPI

import fem_convect
from fem_convect.case import settings_of
from fem_convect.diagnostics import regime
from fem_convect.errors import CaseError, SolveError
from fem_convect.output import checkpoint
from fem_convect.solvers.history import History
from fem_convect.solvers.linear import System
from fem_convect.solvers.orbits.orbit import TABLE
from fem_convect.solvers.stepping import Stepper
