<p>Hello <%= request.getRemoteUser() %></p>
<a href="<%= request.getContextPath() %>/logout.jsp">Leave</a>
