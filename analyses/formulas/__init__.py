"""What are the equilibria and their conditions, as formulas?"""
