"""One Hessian operator, and its users: the check of an answer, and implicit derivatives."""
