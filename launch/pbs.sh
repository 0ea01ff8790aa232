# Sourced by the PBS scripts. PBS sends no early signal, so a job stops itself before its time is
# up, and submits itself again.
# shellcheck shell=bash disable=SC2154
source "$checkout/launch/job.sh"

# This job's attributes, as "name = value" lines. qstat folds long ones, and goes on after a tab.
job_attributes() {
    qstat -f "$PBS_JOBID" | awk '/^\t/ { printf "%s", substr($0, 2); next }
                                 { sub(/^ +/, ""); printf "\n%s", $0 } END { print "" }'
}

attribute() {
    sed -n "s/^$1 = //p" <<< "$attributes"
}

# Sets `options` to the flags of qsub that ask for what this job was given.
same_options() {
    local pair value name chunks
    # The queue that it was submitted to: the one that it runs in may take only routed jobs.
    value=${PBS_O_QUEUE:-$(attribute queue)}
    options=()
    [ -z "$value" ] || options+=(-q "$value")
    for pair in Account_Name:-A project:-P Job_Name:-N Mail_Users:-M Mail_Points:-m Priority:-p; do
        value=$(attribute "${pair%:*}")
        [ -z "$value" ] || [ "$value" = _pbs_project_default ] || options+=("${pair#*:}" "$value")
    done
    value=$(attribute group_list)
    [ -z "$value" ] || options+=(-W "group_list=$value")
    # PBS adds totals of what the chunks ask for, and refuses them beside a `select`.
    chunks=:$(attribute Resource_List.select):$(attribute schedselect)
    while IFS= read -r pair; do
        name=${pair%% = *}
        if [[ $name != @(nodect|neednodes) && $chunks != *[:+]"$name"=* ]] &&
            [[ $name != nodes || $chunks == :: ]]; then
            options+=(-l "$name=${pair#* = }")
        fi
    done < <(sed -n 's/^Resource_List\.//p' <<< "$attributes")
}

# The arguments go to mpiprox. Memory is local because each bound rank is first to touch its own.
run_in_pbs() {
    local attributes options limit margin status=0
    # Now, because the server may be too busy to answer later.
    attributes=$(job_attributes)
    limit=$(attribute Resource_List.walltime | awk -F: '{ for (i = 1; i <= NF; i++) s = 60 * s + $i; print s }')
    if [ -z "$limit" ]; then
        echo "qstat -f $PBS_JOBID gives no walltime, so this job could not stop in time" >&2
        return 2
    fi
    margin=$((limit / 10 < 300 ? limit / 10 : 300))
    "$launcher" -n "$(wc -l < "$PBS_NODEFILE")" "${binding[@]}" python -m mpiprox.run \
        --resume --wall-time $((limit - margin - SECONDS)) "$@" || status=$?
    if [ "$status" = 75 ]; then
        same_options
        # $0 is PBS's copy of the script as it was submitted, with any edits.
        qsub -V "${options[@]}" "$0"
    fi
    return "$status"
}
