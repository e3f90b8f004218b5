-- A Wireshark dissector for Core Based Trees version 2 (RFC 2189), with cbtd's signature trailer
-- and the data header of draft-ietf-idmr-cbt-spec-01.
--
-- Copy it to ~/.local/lib/wireshark/plugins/, or run: tshark -X lua_script:cbt.lua -r FILE
--
-- A message type is a row in `messages`: its name and its parts in wire order. A part takes a
-- reader, and returns false once it has flagged the packet as malformed.

local IP_PROTOCOL, VERSION, HEADER_SIZE = 7, 2, 4
local DATA_VERSION, DATA_TYPE, DATA_FIXED_SIZE = 1, 0xff, 12
local TRAILER_SIZE, TRAILER_MARKER = 48, 0xf04d4143

local cbt = Proto("cbt", "Core Based Trees")

local fields = {
    addr_len = ProtoField.uint8("cbt.addr_len", "Address length"),
    checksum = ProtoField.uint16("cbt.checksum", "Checksum", base.HEX),
    checksum_status = ProtoField.uint8("cbt.checksum.status", "Checksum status", base.DEC,
                                       {[0] = "Bad", [1] = "Good", [2] = "Unverified"}),
    version = ProtoField.uint8("cbt.version", "Version", base.DEC, nil, 0xf0),
    preference = ProtoField.uint8("cbt.preference", "Preference"),
    option = ProtoField.none("cbt.option", "Option"),
    option_type = ProtoField.uint8("cbt.option.type", "Type"),
    option_len = ProtoField.uint8("cbt.option.len", "Length"),
    option_value = ProtoField.bytes("cbt.option.value", "Value"),
    padding = ProtoField.bytes("cbt.padding", "Padding"),
    group_count = ProtoField.uint16("cbt.group_count", "Groups listed"),
    probe = ProtoField.bool("cbt.probe", "Core probe"),
    fragment_tag = ProtoField.uint16("cbt.fragment_tag", "Fragment tag", base.HEX),
    hash_mask_len = ProtoField.uint8("cbt.hash_mask_len", "Hash mask length"),
    bsr_priority = ProtoField.uint8("cbt.bsr_priority", "BSR priority"),
    range_count = ProtoField.uint8("cbt.range_count", "Ranges listed"),
    range_flags = ProtoField.uint8("cbt.range.flags", "Range flags", base.HEX),
    range_len = ProtoField.uint8("cbt.range.len", "Range length"),
    core_total = ProtoField.uint8("cbt.core_total", "Cores in the range"),
    core_count = ProtoField.uint8("cbt.core_count", "Cores in this fragment"),
    holdtime = ProtoField.uint16("cbt.holdtime", "Holdtime in seconds"),
    priority = ProtoField.uint8("cbt.priority", "Core priority"),
    data_type = ProtoField.uint8("cbt.data", "Type", base.HEX, {[DATA_TYPE] = "DATA"}),
    hdr_len = ProtoField.uint8("cbt.hdr_len", "Header length"),
    protocol = ProtoField.uint8("cbt.protocol", "Protocol"),
    ttl = ProtoField.uint8("cbt.ttl", "Time to live"),
    on_tree = ProtoField.bool("cbt.on_tree", "On-tree", 8, nil, 0xf0),
    flow = ProtoField.uint32("cbt.flow", "Flow identifier", base.HEX),
    auth = ProtoField.none("cbt.auth", "Signature"),
    key_id = ProtoField.uint32("cbt.auth.key_id", "Key ID"),
    sequence = ProtoField.uint64("cbt.auth.sequence", "Sequence number"),
    time = ProtoField.absolute_time("cbt.auth.time", "Sender's clock", base.UTC),
    mac = ProtoField.bytes("cbt.auth.mac", "HMAC-SHA-256"),
}

local function problem(name, text, group)
    return ProtoExpert.new("cbt." .. name, text, group or expert.group.MALFORMED,
                           expert.severity.ERROR)
end

local problems = {
    truncated = problem("truncated", "Shorter than its type requires"),
    version = problem("bad_version", "Version other than 2"),
    type = problem("bad_type", "Unknown message type"),
    addr_len = problem("bad_addr_len", "Address length other than 4 or 16"),
    hdr_len = problem("bad_hdr_len", "Data header length other than 24 or 60"),
    option = problem("bad_option", "Option overruns the message"),
    list = problem("bad_list", "Group list is not whole addresses"),
    group = problem("bad_group", "Group is not a multicast address"),
    encoding = problem("bad_encoding", "Encoded address of another family or encoding"),
    checksum = problem("bad_checksum", "Bad checksum", expert.group.CHECKSUM),
}

-- Readers.

local function flag(reader, name)
    -- A capture that was cut short says nothing about the packet.
    if reader.cut and (name == "truncated" or name == "option" or name == "list") then
        reader.info:append(" [cut short by the capture]")
    else
        reader.tree:add_proto_expert_info(problems[name])
        reader.info:append(name == "checksum" and " [bad checksum]" or " [malformed]")
    end
    return false
end

local function left(reader)
    return reader.size - reader.at
end

local function take(reader, size)
    reader.at = reader.at + size
    return reader.tvb(reader.at - size, size)
end

-- Parts.

local function preference(reader)
    if left(reader) < 1 then
        return flag(reader, "truncated")
    end
    local range = take(reader, 1)
    reader.tree:add(fields.preference, range):append_text(range:uint() == 0 and " (the DR)" or "")
    reader.info:append(" preference " .. range:uint())
    return true
end

-- The field is cbt.NAME for 4-byte addresses, and cbt.NAME6 for 16-byte ones.
local function address(name, label)
    fields[name .. 4] = ProtoField.ipv4("cbt." .. name, label)
    fields[name .. 16] = ProtoField.ipv6("cbt." .. name .. "6", label)
    return function(reader, quietly)
        if left(reader) < reader.addr_len then
            return flag(reader, "truncated")
        end
        local range = take(reader, reader.addr_len)
        reader.tree:add(fields[name .. reader.addr_len], range)
        if not quietly then
            local value = reader.addr_len == 4 and range:ipv4() or range:ipv6()
            reader.info:append(" " .. name .. " " .. tostring(value))
        end
        return range
    end
end

local function is_zero(range)
    return not range:bytes():tohex():find("[^0]")
end

local group_address = address("group", "Group")
local core = address("core", "Core")
local origin = address("origin", "Originating router")
local sender = address("sender", "Packet origin")

-- All zeros stands for every group (section 4.7.1).
local function group(reader, quietly)
    local range = group_address(reader, quietly)
    if not range then
        return false
    end
    local first = range(0, 1):uint()
    local is_multicast = reader.addr_len == 4 and first >= 224 and first < 240
        or reader.addr_len == 16 and first == 255
    return is_multicast or is_zero(range) or flag(reader, "group")
end

local function groups(reader)
    local count = math.floor(left(reader) / reader.addr_len)
    reader.tree:add(fields.group_count, count):set_generated()
    if count > 1 then
        reader.info:append(" " .. count .. " groups")
    end
    for _ = 1, count do
        if not group(reader, count > 1) then
            return false
        end
    end
    return left(reader) == 0 or flag(reader, "list")
end

local function some_groups(reader)
    if left(reader) < reader.addr_len then
        return flag(reader, "truncated")
    end
    return groups(reader)
end

local function options(reader)
    while left(reader) > 0 do
        if is_zero(reader.tvb(reader.at, left(reader))) then
            reader.tree:add(fields.padding, take(reader, left(reader)))
            break
        end
        local length = left(reader) >= 2 and reader.tvb(reader.at + 1, 1):uint()
        if not length or left(reader) < 2 + length then
            return flag(reader, "option")
        end
        local range = take(reader, 2 + length)
        local option = reader.tree:add(fields.option, range)
        option:add(fields.option_type, range(0, 1))
        option:add(fields.option_len, range(1, 1))
        if length > 0 then
            option:add(fields.option_value, range(2))
        end
    end
    return true
end

-- The bodies of types 7 and 8 are those of RFC 5059 sections 4.1 and 4.2.

local bsr = address("bsr", "Bootstrap router")
local range_address = address("range", "Group range")

-- With no name, the bytes are reserved.
local function number(reader, size, name)
    if left(reader) < size then
        return flag(reader, "truncated")
    end
    local range = take(reader, size)
    if name then
        reader.tree:add(fields[name], range)
    end
    return range:uint()
end

-- An address family as IANA numbers it, and the native encoding.
local function encoding(reader)
    local value = number(reader, 2)
    return value and (value == (reader.addr_len == 4 and 0x100 or 0x200) or flag(reader, "encoding"))
end

local function encoded_range(reader)
    return encoding(reader) and number(reader, 1, "range_flags") and number(reader, 1, "range_len")
        and range_address(reader, true)
end

local function times(count, part, reader)
    for _ = 1, count do
        if not part(reader) then
            return false
        end
    end
    return true
end

local function listed_core(reader)
    return encoding(reader) and core(reader, true) and number(reader, 2, "holdtime")
        and number(reader, 1, "priority") and number(reader, 1)
end

local function range_with_cores(reader)
    local count = encoded_range(reader) and number(reader, 1, "core_total")
        and number(reader, 1, "core_count")
    return count and number(reader, 2) and times(count, listed_core, reader)
end

local function core_set(reader)
    local sound = number(reader, 2, "fragment_tag") and number(reader, 1, "hash_mask_len")
        and number(reader, 1, "bsr_priority") and encoding(reader) and bsr(reader)
    while sound and left(reader) > 0 do
        sound = range_with_cores(reader)
    end
    return sound
end

local function candidacy(reader)
    local count = number(reader, 1, "range_count")
    return count and number(reader, 1, "priority") and number(reader, 2, "holdtime")
        and encoding(reader) and core(reader) and times(count, encoded_range, reader)
end

local ttl, hop_limit = Field.new("ip.ttl"), Field.new("ipv6.hlim")

-- A keepalive stays on its link. An echo that may cross routers is a core probe or its answer.
local function probe(reader)
    -- In a tunnel, the innermost header of the message's own family is the one that counts.
    local headers = reader.addr_len == 4 and {ttl()} or {hop_limit()}
    local hops = headers[#headers]
    if hops and hops.value > 1 then
        reader.tree:add(fields.probe, true):set_generated()
        reader.info:append(" (core probe)")
    end
    return true
end

-- Sections 7.2 to 7.8, and section 8.
local messages = {
    [0] = {name = "HELLO", preference, options},
    [1] = {name = "JOIN_REQUEST", group, core, origin, options},
    [2] = {name = "JOIN_ACK", group, origin, options},
    [3] = {name = "QUIT_NOTIFICATION", group, origin},
    [4] = {name = "ECHO_REQUEST", probe, origin},
    [5] = {name = "ECHO_REPLY", probe, origin, groups},
    [6] = {name = "FLUSH_TREE", some_groups},
    [7] = {name = "BOOTSTRAP", core_set},
    [8] = {name = "CANDIDATE_CORE_ADVERTISEMENT", candidacy},
}

local type_names = {}
for code, message in pairs(messages) do
    type_names[code] = message.name
end
fields.type = ProtoField.uint8("cbt.type", "Type", base.DEC, type_names, 0x0f)
cbt.fields = fields
cbt.experts = problems

-- The frame around the parts.

-- RFC 1071.
local function checksum_holds(tvb, size)
    local bytes, sum = tvb:raw(0, size), 0
    for at = 1, size, 2 do
        sum = sum + bytes:byte(at) * 256 + (bytes:byte(at + 1) or 0)
    end
    return sum > 0 and sum % 0xffff == 0
end

-- The marker decides, unless the checksum shows that it belongs to a plain message.
local function has_trailer(tvb)
    local at = tvb:len() - TRAILER_SIZE
    return at >= HEADER_SIZE and tvb(at, 4):uint() == TRAILER_MARKER
        and (checksum_holds(tvb, at) or not checksum_holds(tvb, tvb:len()))
end

local function dissect_trailer(reader, range)
    local tree, sequence = reader.tree:add(fields.auth, range), range(8, 8):uint64()
    local clock = NSTime.new((sequence / 1000000000):tonumber(), (sequence % 1000000000):tonumber())
    tree:add(fields.key_id, range(4, 4))
    tree:add(fields.sequence, range(8, 8))
    tree:add(fields.time, range(8, 8), clock):set_generated()
    tree:add(fields.mac, range(16))
    reader.info:append(" (key " .. range(4, 4):uint() .. ")")
end

local function judge_checksum(reader, range, size, unverified)
    local status = unverified and 2 or checksum_holds(reader.tvb, size) and 1 or 0
    reader.tree:add(fields.checksum, range)
    reader.tree:add(fields.checksum_status, status):set_generated()
    if status == 0 then
        flag(reader, "checksum")
    end
end

-- Section 7.1. Returns the row of `messages`, if the rest can be read.
local function dissect_header(reader)
    if left(reader) < HEADER_SIZE then
        return flag(reader, "truncated")
    end
    local header, tree = take(reader, HEADER_SIZE), reader.tree
    local message = messages[header:bitfield(4, 4)]
    reader.addr_len = header(1, 1):uint()
    reader.info:set(message and message.name or "Type " .. header:bitfield(4, 4))
    tree:add(fields.version, header(0, 1))
    tree:add(fields.type, header(0, 1))
    tree:add(fields.addr_len, header(1, 1))
    judge_checksum(reader, header(2, 2), reader.size, reader.cut)
    if header:bitfield(0, 4) ~= VERSION then
        return flag(reader, "version")
    end
    if reader.addr_len ~= 4 and reader.addr_len ~= 16 then
        return flag(reader, "addr_len")
    end
    return message or flag(reader, "type")
end

-- The data header: the draft's Part C, figure 3.

local function is_data(tvb)
    return tvb:len() >= 2 and tvb:range(0, 1):bitfield(0, 4) == DATA_VERSION
        and tvb(1, 1):uint() == DATA_TYPE
end

local function dissect_data(reader, pinfo, root)
    local tvb, tree = reader.tvb, reader.tree
    reader.info:set("DATA")
    if left(reader) < 8 then
        return flag(reader, "truncated")
    end
    local header = take(reader, 8)
    local size = header(2, 1):uint()
    reader.addr_len = ({[DATA_FIXED_SIZE + 3 * 4] = 4, [DATA_FIXED_SIZE + 3 * 16] = 16})[size]
    tree:add(fields.version, header(0, 1))
    tree:add(fields.data_type, header(1, 1))
    tree:add(fields.hdr_len, header(2, 1))
    tree:add(fields.protocol, header(3, 1))
    judge_checksum(reader, header(4, 2), size, not reader.addr_len or size > reader.size)
    tree:add(fields.ttl, header(6, 1))
    tree:add(fields.on_tree, header(7, 1))
    if not reader.addr_len then
        return flag(reader, "hdr_len")
    end
    local origin_range = group(reader) and core(reader) and sender(reader)
    if not (origin_range and number(reader, 4, "flow")) then
        return false
    end
    tree:set_len(size)
    tree:append_text(header(7, 1):bitfield(0, 4) ~= 0 and ", on-tree data" or ", off-tree data")
    if left(reader) == 0 then
        return true
    end
    -- UDP's checksum covers the packet's own addresses, not the tunnel's.
    local function value(range)
        return reader.addr_len == 4 and range:ipv4() or range:ipv6()
    end
    pinfo.src, pinfo.dst = value(origin_range), value(tvb(8, reader.addr_len))
    -- The payload's dissector has reported its own failure by the time that it throws.
    local next_protocols = DissectorTable.get("ip.proto")
    pcall(next_protocols.try, next_protocols, header(3, 1):uint(), tvb(size):tvb(), pinfo, root)
end

function cbt.dissector(tvb, pinfo, root)
    local cut = tvb:len() < tvb:reported_len()
    local signed = not cut and not is_data(tvb) and has_trailer(tvb)
    local reader = {tvb = tvb, at = 0, size = tvb:len() - (signed and TRAILER_SIZE or 0), cut = cut,
                    tree = root:add(cbt, tvb()), info = pinfo.cols.info}
    pinfo.cols.protocol:set("CBT")
    reader.info:clear()
    if is_data(tvb) then
        dissect_data(reader, pinfo, root)
        return tvb:len()
    end
    for _, part in ipairs(dissect_header(reader) or {}) do
        if not part(reader) then
            break
        end
    end
    if signed then
        dissect_trailer(reader, tvb(reader.size))
    end
    return tvb:len()
end

DissectorTable.get("ip.proto"):add(IP_PROTOCOL, cbt)
