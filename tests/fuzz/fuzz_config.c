/* The configuration: errors are printable, and what is accepted reads back as it is shown. */
#include "cbtd/config.h"
#include "fuzz.h"

static void check_error(void *must_be_sound, struct config_place place, const char *message)
{
    if (must_be_sound)
        fprintf(stderr, "%s\nline %u: %s\n", (const char *)must_be_sound, place.line, message);
    require(!must_be_sound && message[0]);
    for (const char *c = message; *c; c++)
        require((unsigned char)*c >= ' ');
}

/* The configuration as `show config` has it, to be freed, or NULL if it has errors. */
static char *meaning(const void *bytes, size_t size, struct config_errors errors)
{
    struct config config = {0};
    struct config_place place = {"fuzz", 1};
    char statement[CONFIG_STATEMENT_SIZE], *text = NULL;

    config_add_text(&config, place, bytes, size, &errors);
    config_finish(&config, &errors);
    if (errors.count == 0) {
        FILE *stream = open_memstream(&text, &size);

        require(stream != NULL);
        for (size_t i = 0; config_statement(&config, i, statement, &place); i++)
            fprintf(stream, "%s\n", statement);
        fclose(stream);
    }
    config_free(&config);
    return text;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *shown = meaning(data, size, (struct config_errors){.report = check_error});

    if (shown) {
        char *again = meaning(shown, strlen(shown),
                              (struct config_errors){.report = check_error, .context = shown});

        require(again && strcmp(shown, again) == 0);
        free(again);
    }
    free(shown);
    return 0;
}
