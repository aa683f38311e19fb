"""What users hold: the families, and the results of fitting, ranking and sampling them."""
