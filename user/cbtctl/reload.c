/* "reload". It says nothing if all is well, and gives errors as "cbtd --check" does. */
#include "cbtctl/commands.h"
#include "cbtctl/table.h"
#include "cbtctl/views.h"

static void draw_errors(struct reply *reply)
{
    for (json_t *row; (row = reply_next(reply)); json_decref(row)) {
        const char *file = json_string_value(json_object_get(row, "file"));
        long long line = json_integer_value(json_object_get(row, "line"));

        if (file && line)
            fprintf(stderr, "%s:%lld: ", file, line);
        else if (file)
            fprintf(stderr, "%s: ", file);
        write_plain(stderr, json_object_get(row, "message"), row);
        fputc('\n', stderr);
    }
}

bool run_reload(const struct invocation *invocation)
{
    struct reply reply;

    if (!reply_request(&reply, invocation->socket_path, "reload"))
        return false;
    if (invocation->json) {
        print_rows(&reply);
        putchar('\n');
    } else {
        draw_errors(&reply);
    }

    bool success = reply_check(&reply);

    reply_free(&reply);
    return success;
}
