<p>That was wrong.</p>
