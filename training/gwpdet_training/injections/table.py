"""The library's campaign of injections, under the name that the examples use."""

from gwpdet.injections.campaign import InjectionCampaign as Injections
from gwpdet.injections.campaign import Reweighted

__all__ = ["Injections", "Reweighted"]
