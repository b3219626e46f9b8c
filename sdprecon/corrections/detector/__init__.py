"""The efficiencies of real crystals: from their depth alone, or fitted to a known source.

Both give a `Detection`, in which a pair's efficiency is the ideal detector's times one factor for
each of its crystals and one for the angles at which the line meets each.
"""
