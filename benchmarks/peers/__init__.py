"""The same work with the usual tools, written as someone who cared about speed would write it.

Each module needs at most one package that may be absent.
"""
