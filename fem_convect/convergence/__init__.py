"""Refining a mesh until an answer is known, and the error that is then stated."""
