<% session.invalidate(); %>
<p>Goodbye.</p>
