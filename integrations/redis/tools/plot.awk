# Draws the output of `probe` for plain Redis and for Redis with Orbit, in that order, as SVG.

FNR == 1 { side++ }
{
    count[side] = FNR; time[side, FNR] = $1; wait[side, FNR] = $2
    if ($3) saved[side] = $1
    if ($1 > last) last = $1
    if ($2 > worst[side]) worst[side] = $2
}

function x(seconds) { return 70 + 700 * (seconds + 1) / (last + 1) }
function y(ms) { return top + 150 - 150 * log(ms < 0.1 ? 1 : ms * 10) / log(10000) }
function label(across, down, anchor, words) {
    printf "<text x='%.1f' y='%.1f' text-anchor='%s'>%s</text>\n", across, down, anchor, words
}

END {
    print "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 800 430' font-family='sans-serif' font-size='13'>"
    print "<rect width='800' height='430' fill='white'/>"
    split("fork,orbit", name, ","); split("#b5482a,#1f6fb2", color, ",")
    for (side = 1; side <= 2; side++) {
        top = 190 * side - 155
        printf "<rect x='%.1f' y='%d' width='%.1f' height='150' fill='#eee'/>\n", x(0), top, x(saved[side]) - x(0)
        for (ms = 0.1; ms < 2000; ms *= 10) {
            printf "<path d='M70 %.1fH770' stroke='#ccc'/>\n", y(ms)
            label(62, y(ms) + 4, "end", ms " ms")
        }
        printf "<polyline fill='none' stroke='%s' points='", color[side]
        for (i = 1; i <= count[side]; i++) printf "%.1f,%.1f ", x(time[side, i]), y(wait[side, i])
        print "'/>"
        label(70, top - 9, "start", sprintf("%s: longest wait %.1f ms", name[side], worst[side]))
    }
    for (seconds = 0; seconds <= last; seconds += last > 15 ? 5 : 1) label(x(seconds), 393, "middle", seconds)
    label(420, 417, "middle", "Seconds from BGSAVE. Each point is a client's longest wait in 50 ms. The save is shaded.")
    print "</svg>"
}
