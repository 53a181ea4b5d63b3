"""How hard should the stock be fished?"""
