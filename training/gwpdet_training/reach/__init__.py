"""The method behind o3: learn how far a simulation sees, then correct that with real injections."""
