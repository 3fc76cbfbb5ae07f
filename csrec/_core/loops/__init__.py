"""Vectorised C loops, and the choice among their builds."""
