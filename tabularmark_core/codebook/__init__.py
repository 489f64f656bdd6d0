"""A dataset's secret marks: the model, the Tardos code, and the stored formats."""
