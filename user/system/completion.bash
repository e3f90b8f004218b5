# shellcheck shell=bash
# Completion for cbtd and cbtctl. Bash passes each function the command, the word being completed
# and the word before it.

_cbtd_offer() {
    mapfile -t COMPREPLY < <(compgen "$@")
}

_cbtd_offer_paths() {
    compopt -o filenames 2>/dev/null
    _cbtd_offer "$@"
}

_cbtd() {
    case $3 in
    -c | -s) _cbtd_offer_paths -f -- "$2" ;;
    --pin-dir) _cbtd_offer_paths -d -- "$2" ;;
    --user) _cbtd_offer -u -- "$2" ;;
    -e) COMPREPLY=() ;;
    *) _cbtd_offer -W '-c -e -h -s -v --check --detach --help --pin-dir --user --version' -- "$2" ;;
    esac
}

_cbtctl() {
    local i words=() choices=

    if [[ $3 == -s || $3 == --pin-dir ]]; then
        _cbtd_offer_paths -f -- "$2"
        return
    fi
    for ((i = 1; i < COMP_CWORD; i++)); do
        [[ ${COMP_WORDS[i]} == -* || ${COMP_WORDS[i - 1]} =~ ^(-s|--pin-dir)$ ]] ||
            words+=("${COMP_WORDS[i]}")
    done
    case ${words[*]} in
    '') choices='show why monitor metrics reload detach' ;;
    show) choices='interfaces groups members cores counters config' ;;
    esac
    [[ $2 == -* ]] && choices='-h -j -s --help --json --pin-dir --version'
    _cbtd_offer -W "$choices" -- "$2"
}

complete -F _cbtd cbtd
complete -F _cbtctl cbtctl
