"""From bytes in any container to cells that know their place, and from cells to numbers."""
