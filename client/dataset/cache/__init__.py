"""What was read of each of a site's recordings, kept on disk so that it is read once."""

from client.dataset.cache.site import SiteData, site_contents, site_data, site_people

__all__ = ["SiteData", "site_contents", "site_data", "site_people"]
