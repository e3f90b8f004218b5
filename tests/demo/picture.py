"""Draws a group's tree for a terminal, from what each router's cbtctl reports."""
import os
import sys

BOLD, DIM, RED, GREEN, CYAN = 1, 2, 31, 32, 36


def paint(text, style):
    plain = not sys.stdout.isatty() or os.environ.get("NO_COLOR")
    return str(text) if plain else f"\033[{style}m{text}\033[0m"


def branches(subtrees):
    """Hangs each subtree, a list of lines, under the line before."""
    lines = []
    for subtree in subtrees:
        first, rest = ("└── ", "    ") if subtree is subtrees[-1] else ("├── ", "│   ")
        lines += [first + subtree[0], *(rest + line for line in subtree[1:])]
    return lines


class Picture:
    def __init__(self, network, group):
        self.network = network
        rows = {router: router.group(group) for router in network.running_routers}
        self.rows = {router: row for router, row in rows.items()
                     if row and row["state"] == "on-tree"}
        self.stateless = [router for router, row in rows.items() if not row]
        self.member_links = {link for router in self.rows for its_group, link in router.members()
                             if its_group == group}

    def lines(self):
        return [line for core in self.routers_below(None) for line in self.router(core)]

    def routers_below(self, link_name):
        return [router for router, row in self.rows.items() if row["parent"] == link_name]

    def router(self, router):
        row = self.rows[router]
        role = f"router, parent {row['parent']}" if row["parent"] else f"core {row['core']}"
        subtrees = [subtree for name in sorted(row["children"]) if name != row["parent"]
                    for subtree in self.link(self.network.links[name])]
        return [f"{paint(router, CYAN)}  {paint(role, DIM)}", *branches(subtrees)]

    def link(self, link):
        """A link between two nodes is just a line; a shared LAN is a branching point."""
        subtrees = [[f"{paint(node, GREEN)}  {paint(f'member {node.address}', DIM)}"]
                    for node in link.nodes if not node.forwards and link.name in self.member_links]
        subtrees += [self.router(router) for router in self.routers_below(link.name)]
        if len(link.nodes) == 2:
            return subtrees
        note = f"shared LAN {link.prefix}, designated router {' '.join(map(str, link.drs()))}"
        return [[f"{paint(link, BOLD)}  {paint(note, DIM)}", *branches(subtrees)]]
