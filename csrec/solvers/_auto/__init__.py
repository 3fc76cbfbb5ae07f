"""`recover`: its candidates, and how it compares them on held-out measurements."""
