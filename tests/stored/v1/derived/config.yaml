prior: {kappa: computed}
algorithm: {name: auto, subsets: 2, iterations: 3}
