"""Variables, formulas and links: from data to design matrices."""
