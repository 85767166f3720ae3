"""Models C (Σ hₖ(s, p) Aₖ)⁻¹ B + D of any structure, refined in their matrix entries."""
