"""What is the solution?"""
