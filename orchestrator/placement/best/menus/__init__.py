"""For nodes that have cores for some of the functions, but not for all.

A node's *menu* is the set of functions that it runs. A chain's *view* of a menu is the set of its
steps that the menu offers. `catalogue` lists the menus and each chain's cheapest routes. On those,
`bound` proves more than the linear relaxation can, and `redrawing` searches for good menus.
"""
