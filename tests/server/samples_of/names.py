EXTRAS = {
    "ResolveHandle": lambda things: {"handle": things.colleague.handle},
    "ResolvePath": lambda things: {"path": things.owner.GetOrg(org_id=things.org_id).org.slug},
}
BAD_BY_NAME = {"path": ["/", "aa//bb", "aa/bb/cc/dd", "a_b"]}
