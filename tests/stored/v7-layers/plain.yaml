data: {synthetic: matrices, size: [20, 30]}
epochs: 3
tol: 0
