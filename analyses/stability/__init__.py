"""Which equilibria are there, and which are stable?"""
