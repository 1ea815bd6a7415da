"""`sejax doctor`: will a run work on this machine, and how long will it take?"""
