"""At which values does the behaviour change?"""
