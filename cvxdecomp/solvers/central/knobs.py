from types import SimpleNamespace

K = SimpleNamespace(
    its=0, mu0=0.3, mu1=0.3, bal=10, so=0.5, frac=0.99, tau=0.3, cap=10, pw=2, share=0.03, batch=64,
    stop=0.5, sym=0.3, boost=2, minc=3, mem=80, smooth=0.2, lp=0.05, qp=1e-3, snap=0.01, v=0,
    sample=0.1, grow=2, rest=1, verify=6, eta=0.3, hs=1, win=4, minb=16, sm_al=0.3, tiny=1e-3,
    smn=2, stall=0.9, first=0.0, ps=1e-14, ds=1e-10, rt=1e-11, piv=0.01, lu=0, depth=1, pen=0.5, pm=3, far=10, wake=0.1, hull=0.01, select=1, inner=1, local=0, fade=0.5, decay=0.1, faint=0.1, ex=0.3, tie=1e-4, slow=1, neg=0.01, keep=0, mu2=0.1, mu3=0, add=0, cor=0, cort=0.6, cors=0.2, gam=0, full=2, sn=1, tr=0.5, tro=0, anyw=1, nul=2, n0=1, nmax=30,
)
