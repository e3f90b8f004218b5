/*
 * The `key` statement and option, and key files. No message here quotes a file's content, or a
 * word that could be a key typed in the wrong place, and every copy of a key is wiped.
 */
#include <ctype.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cbtd/config_words.h"
#include "linux/privileged.h"

enum {
    SHORTEST_KEY = 32,
    LONGEST_KEY_ID = 5,
    KEY_FILE_SIZE = 1024,
};

static bool take_key_id(struct parser *parser, uint32_t *id)
{
    if (!at_line_end(parser) && strcspn(parser->rest, " \t") > LONGEST_KEY_ID)
        return parse_error(parser, "the word after \"key\" is too long; expected a number from 0 "
                                   "to 65535, as the key itself belongs in a file");
    return take_number(parser, 0, UINT16_MAX, id);
}

static const struct key_config *find_key(const struct config *config, uint32_t id)
{
    for (size_t i = 0; i < config->key_count; i++) {
        if (config->keys[i].key.id == id)
            return &config->keys[i];
    }
    return NULL;
}

bool parse_key(struct parser *parser)
{
    struct config *config = parser->config;
    struct key_config key = {.place = parser->place};

    if (!take_key_id(parser, &key.key.id))
        return false;
    if (at_line_end(parser) || strcasecmp(take_word(parser, ""), "file") != 0)
        return parse_error(parser, "key %u names no file; expected \"key %u file PATH\"",
                           key.key.id, key.key.id);

    const char *path = take_word(parser, "the path of a key file");
    const struct key_config *earlier = find_key(config, key.key.id);

    if (!path)
        return false;
    if (strlen(path) >= sizeof(key.path))
        return parse_error(parser, "the path is too long; expected at most %zu bytes",
                           sizeof(key.path) - 1);
    if (earlier)
        return parse_error(parser, "key %u is already defined at %s:%u; expected it once",
                           key.key.id, earlier->place.file, earlier->place.line);
    if (config->key_count == CONFIG_MAX_KEYS)
        return parse_error(parser, "key %u is one too many; expected at most %d key statements",
                           key.key.id, CONFIG_MAX_KEYS);
    memcpy(key.path, path, strlen(path) + 1);
    config->keys = append_statement(parser, config->keys, &config->key_count, &key, sizeof(key));
    return true;
}

static bool take_ring_key(struct parser *parser, uint32_t *ids, unsigned *count, const char *where)
{
    uint32_t id = 0;

    if (!take_key_id(parser, &id))
        return false;
    for (unsigned i = 0; i < *count; i++) {
        if (ids[i] == id)
            return parse_error(parser, "key %u is repeated; expected it once", id);
    }
    if (*count == MAX_LINK_KEYS)
        return parse_error(parser, "key %u is one too many; expected at most %d %s", id,
                           MAX_LINK_KEYS, where);
    ids[(*count)++] = id;
    return true;
}

bool parse_interface_key(struct parser *parser, void *statement)
{
    struct interface_config *interface = statement;

    return take_ring_key(parser, interface->key_ids, &interface->key_count, "on an interface");
}

bool parse_routed_key(struct parser *parser)
{
    struct config *config = parser->config;

    if (!take_ring_key(parser, config->routed_key_ids, &config->routed_key_count, "routed keys"))
        return false;
    config->routed_key_places[config->routed_key_count - 1] = parser->place;
    return true;
}

static void require_key(struct parser *parser, struct config_place place, uint32_t id)
{
    parser->place = place;
    if (!find_key(parser->config, id))
        parse_error(parser, "key %u is not defined; expected a statement \"key %u file PATH\"", id,
                    id);
}

static void require_link_keys(struct parser *parser, const struct interface_config *link)
{
    for (unsigned k = 0; k < link->key_count; k++)
        require_key(parser, link->place, link->key_ids[k]);
}

void finish_keys(struct parser *parser)
{
    const struct config *config = parser->config;

    for (size_t i = 0; i < config->interface_count; i++)
        require_link_keys(parser, &config->interfaces[i]);
    for (size_t i = 0; i < config->neighbour_count; i++)
        require_link_keys(parser, &config->neighbours[i].link);
    for (unsigned k = 0; k < config->routed_key_count; k++)
        require_key(parser, config->routed_key_places[k], config->routed_key_ids[k]);
}

/* Returns what is wrong with the text, or NULL. */
static const char *store_secret(struct auth_key *key, const char *text, size_t size)
{
    while (size && isspace((unsigned char)text[size - 1]))
        size--;
    for (; size && isspace((unsigned char)*text); size--)
        text++;
    for (size_t i = 0; i < size; i++) {
        if (text[i] < ' ' || text[i] > '~')
            return "is not one line of text";
    }
    if (size < SHORTEST_KEY)
        return "is too short";
    if (size > sizeof(key->secret))
        return "is too long";
    memcpy(key->secret, text, size);
    key->size = (uint32_t)size;
    return NULL;
}

static const char *decode_secret(struct auth_key *key, const uint8_t *bytes, size_t size)
{
    size_t text_size;
    char *text = config_decode(bytes, size, &text_size);

    if (!text)
        return "does not fit in memory";

    const char *problem = store_secret(key, text, text_size);

    explicit_bzero(text, CONFIG_DECODED_SIZE(size));
    free(text);
    return problem;
}

/* Without stdio, whose buffer could not be wiped. */
static const char *read_secret(struct auth_key *key, int fd, const char *path)
{
    uint8_t bytes[KEY_FILE_SIZE];
    struct stat status;

    if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode))
        return "is not a regular file";
    if (status.st_mode & S_IROTH)
        log_warning("every user can read key %u; to stop that: chmod o-r %s", key->id, path);

    ssize_t size = read(fd, bytes, sizeof(bytes));
    const char *problem = size < 0                ? "cannot be read"
                          : size == sizeof(bytes) ? "is too long"
                                                  : decode_secret(key, bytes, (size_t)size);

    explicit_bzero(bytes, sizeof(bytes));
    return problem;
}

static void read_key(struct parser *parser, struct key_config *key, bool only_checking)
{
    const char *slash = key->path[0] == '/' ? NULL : strrchr(key->place.file, '/');
    char path[PATH_MAX];

    snprintf(path, sizeof(path), "%.*s%s", slash ? (int)(slash + 1 - key->place.file) : 0,
             key->place.file, key->path);

    FILE *file = privileged_fopen(path);

    if (!file && errno == EACCES && only_checking) {
        log_warning("key %u is not checked, as this user may not read %s", key->key.id, path);
        return;
    }
    if (!file) {
        parse_error(parser, "\"%s\": %s; expected a readable key file", path, strerror(errno));
        return;
    }

    const char *problem = read_secret(&key->key, fileno(file), path);

    fclose(file);
    if (problem)
        parse_error(parser,
                    "\"%s\" %s; expected a key of %d to %d ASCII characters, as from "
                    "\"openssl rand -hex 32\"",
                    path, problem, SHORTEST_KEY, LONGEST_KEY);
}

void read_keys(struct config *config, bool only_checking, struct config_errors *errors)
{
    for (size_t i = 0; i < config->key_count; i++) {
        struct parser parser = {.config = config, .errors = errors, .place = config->keys[i].place};

        read_key(&parser, &config->keys[i], only_checking);
    }
}

void free_keys(struct config *config)
{
    if (config->keys)
        explicit_bzero(config->keys, config->key_count * sizeof(*config->keys));
    free(config->keys);
}

static void fill_ring(const struct config *config, const uint32_t *ids, unsigned count,
                      struct key_ring *ring)
{
    ring->count = count;
    for (unsigned i = 0; i < ring->count; i++) {
        const struct key_config *key = find_key(config, ids[i]);

        /* Anyone could sign with a key that was never read. */
        if (!key || key->key.size == 0)
            abort();
        ring->keys[i] = key->key;
    }
}

void config_key_ring(const struct config *config, const struct interface_config *interface,
                     struct key_ring *ring)
{
    fill_ring(config, interface->key_ids, interface->key_count, ring);
}

void config_routed_ring(const struct config *config, struct key_ring *ring)
{
    fill_ring(config, config->routed_key_ids, config->routed_key_count, ring);
}
