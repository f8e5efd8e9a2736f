"""A model as factors over plates, and who depends on whom."""
