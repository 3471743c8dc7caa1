"""The bar chart of the docs."""


def draw(microseconds: dict[str, float]) -> str:
    scale, height = 420 / max(microseconds.values()), 56 + 32 * len(microseconds)
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 {height}" width="720" '
        'font-family="sans-serif" font-size="14" fill="#222">',
        f'<rect width="720" height="{height}" fill="#fff"/>',
        '<text x="16" y="26" font-weight="bold">CPU for a 1 KB request (less is better)</text>',
    ]
    for index, (name, value) in enumerate(sorted(microseconds.items(), key=lambda bar: bar[1])):
        top, colour = 44 + 32 * index, "#1a5fb4" if name == "samlgate" else "#9a9996"
        state = "no login" if name in ("nginx", "HAProxy", "bare hyper") else "logged in"
        lines += [
            f'<text x="215" y="{top + 16}" text-anchor="end">{name}, {state}</text>',
            f'<rect x="225" y="{top}" width="{value * scale:.0f}" height="22" fill="{colour}"/>',
            f'<text x="{232 + value * scale:.0f}" y="{top + 16}">{value:.1f} µs</text>',
        ]
    return "\n".join([*lines, "</svg>\n"])
