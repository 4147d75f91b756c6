"""A reproduction as people and programs read it. Every form is made from reproduction.json."""
