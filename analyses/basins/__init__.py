"""Which starts lead where?"""
