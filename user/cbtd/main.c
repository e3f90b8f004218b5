/* The command line: reads the configuration, then checks it or runs it. */
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "cbtd/control_protocol.h"
#include "cbtd/daemon.h"

#define DEFAULT_CONFIG "/etc/cbtd.conf"
#define DEFAULT_PIN_DIR "/sys/fs/bpf/cbtd"

enum {
    EXIT_USAGE = 2,
    KEEP_GOING = -1,
    MOST_ERRORS_SHOWN = 100,
};

static const char usage[] =
    "Usage: cbtd [-c FILE] [-s SOCKET] [--pin-dir DIR] [-e STATEMENT]... [--check] [-v]\n"
    "            [--user NAME] [--detach]\n"
    "Route IPv4 and IPv6 multicast over Core Based Trees (RFC 2189).\n"
    "\n"
    "  -c FILE        read this configuration (default " DEFAULT_CONFIG ", or none with -e)\n"
    "  -e STATEMENT   add a configuration statement; may be repeated\n"
    "  -s SOCKET      listen for cbtctl here (default " CONTROL_DEFAULT_SOCKET ")\n"
    "  --pin-dir DIR  pin the BPF maps here (default " DEFAULT_PIN_DIR ")\n"
    "  --user NAME    run as this user once started (default cbtd, else nobody)\n"
    "  --check        check the configuration and exit; needs no privileges\n"
    "  --detach       clear the programs and pins that a dead daemon left, and exit\n"
    "  -v             also log each group's events\n"
    "  -h, --help     show this text\n"
    "  --version      show the version\n"
    "\n"
    "A whole router:\n"
    "  cbtd -e 'interface eth0' -e 'interface eth1' -e 'core 10.0.0.1'\n";

struct arguments {
    struct daemon_options daemon;
    bool check, detach;
};

static int refuse_usage(void)
{
    fputs("Run \"cbtd --help\" for the options.\n", stderr);
    return EXIT_USAGE;
}

/* Returns KEEP_GOING or an exit status. */
static int read_arguments(int argc, char **argv, struct arguments *arguments)
{
    static const struct option long_options[] = {
        {"pin-dir", required_argument, NULL, 'p'},
        {"user", required_argument, NULL, 'u'},
        {"check", no_argument, NULL, 'k'},
        {"detach", no_argument, NULL, 'd'},
        {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'V'},
        {0},
    };
    const char **next_statement = arguments->daemon.source.statements;

    for (int option; (option = getopt_long(argc, argv, "c:e:s:vh", long_options, NULL)) != -1;) {
        switch (option) {
        case 'c':
            if (arguments->daemon.source.file) {
                fputs("cbtd: -c is given twice; expected one file\n", stderr);
                return refuse_usage();
            }
            arguments->daemon.source.file = optarg;
            break;
        case 'e':
            *next_statement++ = optarg;
            break;
        case 's':
            arguments->daemon.socket_path = optarg;
            break;
        case 'p':
            arguments->daemon.pin_dir = optarg;
            break;
        case 'u':
            arguments->daemon.user = optarg;
            break;
        case 'd':
            arguments->detach = true;
            break;
        case 'k':
            arguments->check = arguments->daemon.source.only_checking = true;
            break;
        case 'v':
            log_set_level(LOG_LEVEL_DEBUG);
            break;
        case 'h':
            fputs(usage, stdout);
            return EXIT_SUCCESS;
        case 'V':
            puts("cbtd " CBTD_VERSION);
            return EXIT_SUCCESS;
        default:
            return refuse_usage();
        }
    }
    if (optind == argc)
        return KEEP_GOING;
    fprintf(stderr, "cbtd: unexpected \"%s\"; quote each statement, as in -e 'interface eth0'\n",
            argv[optind]);
    return refuse_usage();
}

static void print_error(void *context, struct config_place place, const char *message)
{
    const struct config_errors *errors = context;

    if (errors->count > MOST_ERRORS_SHOWN)
        return;
    if (place.line)
        fprintf(stderr, "%s:%u: %s\n", place.file, place.line, message);
    else
        fprintf(stderr, "%s: %s\n", place.file, message);
}

static bool load_config(struct config_source *source, struct config *config)
{
    struct stat file;
    struct config_errors errors = {.report = print_error, .context = &errors};

    if (!source->file && !source->statements[0])
        source->file = DEFAULT_CONFIG;
    source->file_is_stream =
        source->file && stat(source->file, &file) == 0 && S_ISFIFO(file.st_mode);
    config_load(config, source, &errors);
    if (errors.count > MOST_ERRORS_SHOWN)
        fprintf(stderr, "and %u more errors\n", errors.count - MOST_ERRORS_SHOWN);
    return errors.count == 0;
}

int main(int argc, char **argv)
{
    struct config config = {0};
    struct arguments arguments = {
        .daemon = {.socket_path = CONTROL_DEFAULT_SOCKET, .pin_dir = DEFAULT_PIN_DIR},
    };
    struct config_source *source = &arguments.daemon.source;

    source->statements = calloc((size_t)argc + 1, sizeof(char *));
    if (!source->statements) {
        log_error("out of memory");
        return EXIT_FAILURE;
    }

    int status = read_arguments(argc, argv, &arguments);

    if (status == KEEP_GOING && arguments.detach)
        status = datapath_detach(arguments.daemon.pin_dir) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
    if (status == KEEP_GOING) {
        bool success = load_config(source, &config) &&
                       (arguments.check || daemon_run(&config, &arguments.daemon));

        status = success ? EXIT_SUCCESS : EXIT_FAILURE;
    }
    config_free(&config);
    free(source->statements);
    return status;
}
