"""Is x the solution?"""
