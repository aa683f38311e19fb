"""The papers that a methods paragraph may cite, by the way it cites them."""

SOURCES = {
    "Arnason 1973": "Arnason, A. N. 1973. The estimation of population size, migration rates and survival in a "
    "stratified population. Researches on Population Ecology 15: 1–8.",
    "Barker 1997": "Barker, R. J. 1997. Joint modeling of live-recapture, tag-resight, and tag-recovery data. "
    "Biometrics 53: 666–677.",
    "Barker and White 2001": "Barker, R. J., and G. C. White. 2001. Joint analysis of live and dead encounters of "
    "marked animals. Pages 361–367 in Wildlife, land, and people: priorities for the 21st century. The Wildlife "
    "Society.",
    "Barker et al. 2005": "Barker, R. J., G. C. White and M. McDougall. 2005. Movement of paradise shelduck between "
    "molt sites: a joint multistate-dead recovery mark-recapture model. Journal of Wildlife Management 69: 1194–1201.",
    "Brownie et al. 1985": "Brownie, C., D. R. Anderson, K. P. Burnham and D. S. Robson. 1985. Statistical inference "
    "from band recovery data: a handbook. Second edition. U.S. Fish and Wildlife Service Resource Publication 156.",
    "Brownie et al. 1993": "Brownie, C., J. E. Hines, J. D. Nichols, K. H. Pollock and J. B. Hestbeck. 1993. "
    "Capture–recapture studies for multiple strata including non-Markovian transitions. Biometrics 49: 1173–1187.",
    "Burnham 1993": "Burnham, K. P. 1993. A theory for combined analysis of ring recovery and recapture data. Pages "
    "199–213 in Marked individuals in the study of bird population. Birkhäuser.",
    "Burnham and Anderson 2002": "Burnham, K. P., and D. R. Anderson. 2002. Model selection and multimodel inference: "
    "a practical information-theoretic approach. Second edition. Springer.",
    "Burnham and Anderson 2004": "Burnham, K. P., and D. R. Anderson. 2004. Multimodel inference: understanding AIC "
    "and BIC in model selection. Sociological Methods and Research 33: 261–304.",
    "Burnham et al. 1987": "Burnham, K. P., D. R. Anderson, G. C. White, C. Brownie and K. H. Pollock. 1987. Design "
    "and analysis methods for fish survival experiments based on release–recapture. American Fisheries Society "
    "Monograph 5.",
    "Cormack 1964": "Cormack, R. M. 1964. Estimates of survival from the sighting of marked animals. Biometrika 51: "
    "429–438.",
    "Dinsmore et al. 2002": "Dinsmore, S. J., G. C. White and F. L. Knopf. 2002. Advanced techniques for modeling "
    "avian nest survival. Ecology 83: 3476–3488.",
    "Fletcher and Turek 2012": "Fletcher, D., and D. Turek. 2012. Model-averaged profile likelihood intervals. "
    "Journal of Agricultural, Biological, and Environmental Statistics 17: 38–51.",
    "Hoenig et al. 1998": "Hoenig, J. M., N. J. Barrowman, W. S. Hearn and K. H. Pollock. 1998. Multiyear tagging "
    "studies incorporating fishing effort data. Canadian Journal of Fisheries and Aquatic Sciences 55: 1466–1476.",
    "Langrock and King 2013": "Langrock, R., and R. King. 2013. Maximum likelihood estimation of mark–recapture–"
    "recovery models in the presence of continuous covariates. Annals of Applied Statistics 7: 1709–1732.",
    "Hoffman and Gelman 2014": "Hoffman, M. D., and A. Gelman. 2014. The No-U-Turn sampler: adaptively setting path "
    "lengths in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15: 1593–1623.",
    "Huggins 1989": "Huggins, R. M. 1989. On the statistical analysis of capture experiments. Biometrika 76: 133–140.",
    "Jiang et al. 2007": "Jiang, H., K. H. Pollock, C. Brownie, J. M. Hoenig, R. J. Latour, B. K. Wells and J. E. "
    "Hightower. 2007. Tag return models allowing for harvest and catch and release: evidence of environmental and "
    "management impacts on striped bass fishing and natural mortality rates. North American Journal of Fisheries "
    "Management 27: 387–396.",
    "Jolly 1965": "Jolly, G. M. 1965. Explicit estimates from capture–recapture data with both death and immigration: "
    "stochastic model. Biometrika 52: 225–247.",
    "Kendall et al. 1997": "Kendall, W. L., J. D. Nichols and J. E. Hines. 1997. Estimating temporary emigration "
    "using capture–recapture data with Pollock's robust design. Ecology 78: 563–578.",
    "Johnson et al. 2016": "Johnson, D. S., J. L. Laake, S. R. Melin and R. L. DeLong. 2016. Multivariate state hidden "
    "Markov models for mark-recapture data. Statistical Science 31: 233–244.",
    "Laake et al. 2014": "Laake, J. L., D. S. Johnson, D. R. Diefenbach and M. A. Ternent. 2014. Hidden Markov model "
    "for dependent mark loss and survival estimation. Journal of Agricultural, Biological, and Environmental "
    "Statistics 19: 522–538.",
    "Nichols and Coffman 1999": "Nichols, J. D., and C. J. Coffman. 1999. Demographic parameter estimation for "
    "experimental landscape studies on small mammal populations. Pages 287–309 in G. W. Barrett and J. D. Peles, "
    "editors, Landscape ecology of small mammals. Springer.",
    "Otis et al. 1978": "Otis, D. L., K. P. Burnham, G. C. White and D. R. Anderson. 1978. Statistical inference from "
    "capture data on closed animal populations. Wildlife Monographs 62: 1–135.",
    "Phan et al. 2019": "Phan, D., N. Pradhan and M. Jankowiak. 2019. Composable effects for flexible and accelerated "
    "probabilistic programming in NumPyro. arXiv:1912.11554.",
    "Pledger 2000": "Pledger, S. 2000. Unified maximum likelihood estimates for closed capture–recapture models using "
    "mixtures. Biometrics 56: 434–442.",
    "Pollock 1982": "Pollock, K. H. 1982. A capture-recapture design robust to unequal probability of capture. Journal "
    "of Wildlife Management 46: 752–757.",
    "Pollock et al. 1989": "Pollock, K. H., S. R. Winterstein, C. M. Bunck and P. D. Curtis. 1989. Survival analysis "
    "in telemetry studies: the staggered entry design. Journal of Wildlife Management 53: 7–15.",
    "Pradel 1996": "Pradel, R. 1996. Utilization of capture–mark–recapture for the study of recruitment and "
    "population growth rate. Biometrics 52: 703–709.",
    "Pradel et al. 2003": "Pradel, R., C. M. A. Wintrebert and O. Gimenez. 2003. A proposal for a goodness-of-fit "
    "test to the Arnason–Schwarz multisite capture–recapture model. Biometrics 59: 43–53.",
    "Pradel 2005": "Pradel, R. 2005. Multievent: an extension of multistate capture–recapture models to uncertain "
    "states. Biometrics 61: 442–447.",
    "Schwarz and Arnason 1996": "Schwarz, C. J., and A. N. Arnason. 1996. A general methodology for the analysis of "
    "capture–recapture experiments in open populations. Biometrics 52: 860–873.",
    "Seber 1965": "Seber, G. A. F. 1965. A note on the multiple-recapture census. Biometrika 52: 249–259.",
    "Seber 1970": "Seber, G. A. F. 1970. Estimating time-specific survival and reporting rates for adult birds from "
    "band returns. Biometrika 57: 313–318.",
    "Vehtari et al. 2021": "Vehtari, A., A. Gelman, D. Simpson, B. Carpenter and P.-C. Bürkner. 2021. "
    "Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian "
    "Analysis 16: 667–718.",
}


def cited_in(text: str) -> list[str]:
    """The full reference of each paper that a text cites."""
    return [full for short, full in SOURCES.items() if f"({short}" in text or f"; {short}" in text]
