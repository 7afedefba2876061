"""The tuned CPU engine: one draw per SIMD lane."""
