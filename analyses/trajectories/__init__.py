"""Where does a start lead?"""
