"""A model as factors: its expressions lowered to plates, and who depends on whom."""
