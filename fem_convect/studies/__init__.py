"""The questions that can be asked of a case: one recipe for each `study.kind`."""
