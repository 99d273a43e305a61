"""Reads result folders: tables, figures and the report. It needs neither DOLFINx nor MPI."""
