/* The simulator's command line: runs a range of seeds, and says how to replay each that fails. */
#include "world.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <sanitizer/lsan_interface.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    EXIT_USAGE = 2
};

struct command {
    uint64_t first, count;
    struct options options;
};

/* Written ahead of each seed, for a sanitizer or a failed assertion that ends the process. */
static char last_words[512];

static void say_last_words(void)
{
    if (write(STDOUT_FILENO, last_words, strlen(last_words)) < 0)
        _exit(EXIT_FAILURE);
}

static void on_abort(int signal_number)
{
    (void)signal_number;
    say_last_words();
    _exit(EXIT_FAILURE);
}

/* GCC's UBSan has a runtime of its own, which calls no death callback but can abort. */
const char *ubsan_options(void) __asm__("__ubsan_default_options");
const char *ubsan_options(void)
{
    return "abort_on_error=1:print_stacktrace=1";
}

static bool parse_number(const char *text, uint64_t *number)
{
    char *end = NULL;

    errno = 0;
    *number = strtoull(text, &end, 10);
    return *text >= '0' && *text <= '9' && *end == '\0' && errno == 0;
}

static bool parse_family(const char *text, struct options *options)
{
    options->family_is_forced = true;
    options->family = strcmp(text, family_name(FAMILY_IPV6)) == 0 ? FAMILY_IPV6 : FAMILY_IPV4;
    return strcmp(text, family_name(options->family)) == 0;
}

static bool parse_option(int option, struct command *command)
{
    switch (option) {
    case 'f':
        return parse_number(optarg, &command->first);
    case 'c':
        return parse_number(optarg, &command->count) && command->count > 0;
    case 'F':
        return parse_family(optarg, &command->options);
    case 'g':
        return addr_parse(optarg, &command->options.only_group) &&
               addr_is_multicast(&command->options.only_group);
    case 't':
        command->options.trace = true;
        return true;
    default:
        return false;
    }
}

static bool parse_command(int argc, char **argv, struct command *command)
{
    static const struct option known[] = {
        {"first", required_argument, NULL, 'f'},  {"count", required_argument, NULL, 'c'},
        {"family", required_argument, NULL, 'F'}, {"group", required_argument, NULL, 'g'},
        {"trace", no_argument, NULL, 't'},        {0},
    };

    *command = (struct command){.first = 1};
    for (int option; (option = getopt_long(argc, argv, "", known, NULL)) != -1;) {
        if (!parse_option(option, command))
            return false;
    }
    if (command->count == 0)
        command->count = command->options.trace ? 1 : 1000;
    return optind == argc;
}

static bool run_seed(const char *program, const struct options *options, uint64_t seed)
{
    static struct world world;
    char replay[400];

    snprintf(replay, sizeof(replay), "%s --first %" PRIu64 " --count 1 --trace%s%s", program, seed,
             options->family_is_forced ? " --family " : "",
             options->family_is_forced ? family_name(options->family) : "");
    snprintf(last_words, sizeof(last_words), "seed %" PRIu64 " crashed\n    replay: %s\n", seed,
             replay);
    if (scenario_run(&world, options, seed))
        return true;
    printf("seed %" PRIu64 " failed: %s\n    replay: %s", seed, world.failure, replay);
    if (world.failed_group != NO_GROUP)
        printf(" --group %s", addr_text(&world.groups[world.failed_group]).text);
    putchar('\n');
    return false;
}

int main(int argc, char **argv)
{
    struct command command;
    uint64_t failed = 0;

    if (!parse_command(argc, argv, &command)) {
        fprintf(stderr,
                "usage: %s [--first SEED] [--count N] [--family ipv4|ipv6] [--trace [--group "
                "ADDRESS]]\n",
                argv[0]);
        return EXIT_USAGE;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    signal(SIGABRT, on_abort);
    __sanitizer_set_death_callback(say_last_words);
    for (uint64_t i = 0; i < command.count; i++)
        failed += !run_seed(argv[0], &command.options, command.first + i);
    snprintf(last_words, sizeof(last_words), "the seeds leaked memory\n");
    __lsan_do_leak_check();
    printf("%" PRIu64 " seeds passed, %" PRIu64 " failed\n", command.count - failed, failed);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
