"""The questions that can be asked of a case, each as a recipe."""
