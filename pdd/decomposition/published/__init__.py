"""Plain PDD (`control = "none"`), and iterPDD as Bernal and Acebron published it (`control = "pathwise"`).

Both estimate u at each node of the interfaces as the mean *score* phi of Euler walks from it, and then solve each
subdomain on its own. iterPDD does so in several *rounds* of falling tolerance. The gradient of one round's solution
gives the next its *control variate* xi, which has the mean zero and cancels most of the variance of phi.

Start at `rounds`. docs/papers.md says where each formula of the paper is.

A checkpoint holds only the sums of the walks, and a job resumes by making all its decisions again from those. So a
change to any tuning value here, or to the order of the runs, makes earlier checkpoints useless.
"""
