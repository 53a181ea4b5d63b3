"""At which delays does an equilibrium lose its stability?"""
