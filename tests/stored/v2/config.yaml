prior: {beta: 0.5, epsilon: 0.001}
algorithm: {name: osem, subsets: 4, iterations: 2, start: ones}
