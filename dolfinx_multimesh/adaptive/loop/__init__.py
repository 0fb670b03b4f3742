"""The adaptive loop over all terms: strategies, global estimates and MPI."""
