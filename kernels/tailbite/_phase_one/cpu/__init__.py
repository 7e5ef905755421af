"""Phase one on the CPU. Nothing here is public: choose it with `backend="cpu"`."""
