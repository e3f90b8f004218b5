# Takes the one-forwarder rule out of user/proto/claim.c, leaving RFC 2189 section 4.2.2 as
# written: any router on the tree answers a multicast join, and none gives way to another.
s/^    return join->link->is_dr && .*/    struct group *group = group_find(join->link->router, \&join->message.group);\n    return join->link->is_dr || (group \&\& group->phase == PHASE_ON_TREE \&\& branch != group->upstream);/
s/(branch_is_owned(branch) && !contest(branch, &arrival->source))/branch_is_owned(branch)/
s/if (branch == group->upstream && group->parent && !echo_is_parent(branch, &arrival->source))/if (false)/
