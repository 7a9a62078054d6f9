"""The library's campaign of injections, under the name that the examples use."""

from gwpdet.injections.campaign import InjectionCampaign as Injections

__all__ = ["Injections"]
