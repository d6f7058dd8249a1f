"""What keeps the runs of earlier releases repeatable. Only this package reads an edition's number.

Its modules serve different layers, so each has its own place in the order of imports.
"""
